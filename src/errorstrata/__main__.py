from errorstrata.cli import main

main(prog_name="errorstrata")
