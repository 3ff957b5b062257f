"""The stages of an analysis, and the Dask graphs behind them. Never imports Prefect."""
