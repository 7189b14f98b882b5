"""One module per verb, each with a `run(args, console)`."""
