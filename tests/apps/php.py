"""PHP's own web server, for the applications that `scripts/install-apps` has unpacked."""

import contextlib

import rig

UNPACKED = rig.INSTALLED / "debian"
PHP = ["php", "-d", "sendmail_path=/bin/true"]


@contextlib.contextmanager
def site(root, env):
    """Gives a browser. `$SITE_URL` tells the application where it is."""
    port = rig.free_port()
    # A page may ask its own server for another.
    env = env | {"SITE_URL": f"http://127.0.0.1:{port}", "PHP_CLI_SERVER_WORKERS": "3"}
    with rig.service("php", *PHP, "-d", "opcache.enable_cli=1", "-S", f"127.0.0.1:{port}", "-t", root, env=env):
        yield rig.Web(port)
