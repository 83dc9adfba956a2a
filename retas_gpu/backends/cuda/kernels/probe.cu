// Shows that code compiles and runs on the card.

KERNEL probe(i64 first, i64 last, double* values) {
    const i64 i = item_index(first);
    if (i < last) values[i] = 2 * values[i] + 1;
}
