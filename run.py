"""Run tvws-abm from a checkout: python run.py scenarios/distr4.yaml"""

from tvws_abm.cli import main

if __name__ == "__main__":
    main()
