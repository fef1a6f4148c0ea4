from rtinv.cli import main

main()
