from ranslice_cli.main import main

main()
