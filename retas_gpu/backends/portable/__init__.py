"""Every primitive written against the array API. These define what the fused ones compute."""
