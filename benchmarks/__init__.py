"""Speed and memory, each beside a peer in the same run. Run it with: python -m benchmarks"""
