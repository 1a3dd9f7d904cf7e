"""The parts of the speed and memory benchmarks."""
