from psatool.cli import main

main()
