from signgate.cli import main

main(prog_name="signgate")
