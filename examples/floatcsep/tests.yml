- Catalog_N-test:
    func: catalog_evaluations.number_test
    plot_func: plot_test_distribution
- Catalog_S-test:
    func: catalog_evaluations.spatial_test
    plot_func: plot_test_distribution
