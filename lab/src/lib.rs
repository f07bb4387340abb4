//! Benchmarks, schedule replay and experiments, all written on grainlock's public interface.
