"""Django's test runner, which makes, copies and drops databases. `rig.py` explains the steps."""

import os
import sys
from pathlib import Path

import psycopg

import rig

PATH = [str(rig.HERE), str(rig.HERE.parent / "clients")]


def manage(url, *words, other_url=None):
    env = {"DATABASE_URL": url, "OTHER_URL": other_url or url, "PYTHONPATH": os.pathsep.join(PATH)}
    return rig.run(sys.executable, "-B", "-m", "django", *words, "--settings=shop_settings", "--no-input", env=env)


def test(url, other_url, *options, count=5):
    output = manage(url, "test", "shop_tests", *options, other_url=other_url)
    assert f"Ran {count} tests" in output and "\nOK\n" in output, output
    return output


def test_databases(url):
    with psycopg.connect(url) as connection:
        return [name for (name,) in connection.execute("select datname from pg_database where datname ~ '^test_'")]


def install(url):
    output = manage(url, "migrate")
    assert "Applying shop.0002_orders... OK" in output, output
    return f"{output.count('... OK')} migrations are applied"


def use(one, other):
    test(one, other, "--keepdb")
    assert test_databases(other) == ["test_app"]
    # A kept database's sequences are striped once this second region draws from them.
    assert "Using existing test database" in test(other, one, "--keepdb", "--exclude-tag=dense", count=4)
    Path("other").write_text(other)
    return "5 tests pass in one region, and 4 on the same test database in another"


def restart(url):
    other = Path("other").read_text()
    output = test(url, other, "--parallel=2")
    assert "Destroying old test database" in output and output.count("Cloning test database") == 2, output
    assert test_databases(other) == []
    return "5 tests pass on 2 clones of a new test database, and all are dropped"


def measure(url):
    os.environ |= {"DATABASE_URL": url, "DJANGO_SETTINGS_MODULE": "shop_settings"}
    sys.path += PATH
    import django

    django.setup()
    from django.test import Client
    from shop.models import Product

    def buy(_):
        assert Client().post("/default/buy/lamp/ann").json()["sold"]

    Product.objects.update(stock=1000)
    rig.measured("Place an order", buy)


rig.main(install, use, restart, measure)
