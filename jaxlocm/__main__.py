from jaxlocm.cli.main import main

main()
