"""A Django project that migrates in one region and serves from all three. Arguments: a URL for each."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import django
import pymysql
from django.conf import settings
from django.core.management import call_command


def database(url):
    parts = urlsplit(url)
    engine = {"postgres": "postgresql", "mysql": "mysql"}[parts.scheme]
    account = {"USER": parts.username, "PASSWORD": parts.password, "HOST": parts.hostname, "PORT": parts.port}
    return {"ENGINE": f"django.db.backends.{engine}", "NAME": parts.path[1:]} | account


pymysql.install_as_MySQLdb()
REGIONS = ["default", "us", "ap"]
settings.configure(
    SECRET_KEY="only for this test",
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF="shop.views",
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions", "shop"],
    DATABASES={region: database(url) for region, url in zip(REGIONS, sys.argv[1:], strict=True)},
)
django.setup()


def main():
    from django.contrib.auth.models import Permission, User
    from django.db import connections
    from django.test import Client

    from shop.models import Order, Product

    call_command("migrate", database="us", verbosity=0)
    call_command("migrate", database="ap", check_unapplied=True, verbosity=0)
    call_command("makemigrations", check_changes=True, dry_run=True, verbosity=0)
    assert Permission.objects.filter(codename="add_order").exists()

    def shop(region):
        replies = [Client().post(f"/{region}/buy/lamp/user{turn % 3}") for turn in range(6)]
        connections.close_all()
        return [json.loads(reply.content)["sold"] for reply in replies]

    with ThreadPoolExecutor(3) as pool:
        sold = [outcome for outcomes in pool.map(shop, REGIONS) for outcome in outcomes]
    assert (sold.count(True), sold.count(False)) == (10, 8), sold
    for region in REGIONS:
        assert Product.objects.using(region).get().stock == 0
        assert (User.objects.using(region).count(), len(list(Order.objects.using(region).iterator()))) == (3, 10)

    User.objects.using("ap").all().delete()
    assert not Order.objects.exists()
    call_command("migrate", "shop", "zero", database="ap", verbosity=0)
    call_command("flush", database="default", interactive=False, verbosity=0)
    print("ok")


main()
