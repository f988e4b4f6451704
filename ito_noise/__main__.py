"""`python -m ito_noise` and `torchrun -m ito_noise` are the ito-noise command."""

if __name__ == "__main__":
    from ito_noise.app.cli import main

    main()
