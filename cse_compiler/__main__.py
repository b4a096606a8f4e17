from cse_compiler.cli import main

main()
