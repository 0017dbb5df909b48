"""What a process is: variables, jumps, rates, absorbing set, start and observables."""
