from retas_gpu.interface.cli import main

main()
