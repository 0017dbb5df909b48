"""The figures and numbers of Dickman and Vidigal's paper, redone by `make paper`."""
