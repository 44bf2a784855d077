from streamnngp.cli import main

main()
