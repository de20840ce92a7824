from srlab.cli import main

main()
