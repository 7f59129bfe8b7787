"""Django's settings for the shop of `tests/clients`, on the server that `$DATABASE_URL` names."""

import os

from rig import account

SECRET_KEY = "only for this test"
ALLOWED_HOSTS = ["testserver"]
ROOT_URLCONF = "shop.views"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions", "shop"]
DATABASES = {
    "default": {"ENGINE": "django.db.backends.postgresql", "NAME": "app"}
    | {key.upper(): value for key, value in account(os.environ["DATABASE_URL"]).items()}
}
