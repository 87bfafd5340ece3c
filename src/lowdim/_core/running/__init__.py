"""`machine` tells the CPUs and memory at hand, `threads` and `workers` bound the use of them, and
`progress` reports how far a job has come.
"""
