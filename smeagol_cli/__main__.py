from smeagol_cli.cli.main import main

main()
