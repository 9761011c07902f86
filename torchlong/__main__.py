from torchlong.cli import main

main()
