"""The brokers, registries and panels of counts that the tests and the benchmarks both use."""
