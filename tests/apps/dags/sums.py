"""Airflow's workflow: its tasks pass values to each other through the database."""

from airflow.sdk import dag, task


@task
def numbers(params):
    return [params["n"], params["n"] + 1]


@task
def square(n):
    return n * n


@task
def total(squares):
    return sum(squares)


@dag(params={"n": 0}, is_paused_upon_creation=False)
def sums():
    total(square.expand(n=numbers()))


sums()
