"""MediaWiki, through its installer, its pages and its API, on either SQL engine. `rig.py` explains the steps."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import php
import rig

PAGES = 4
ROOT = php.UNPACKED / "usr/share/mediawiki"
PASSWORD = "only for this test"


def settings(url):
    installed = str(Path("LocalSettings.php").resolve())
    return {"MW_CONFIG_FILE": str(rig.HERE / "LocalSettings.php"), "INSTALLED_SETTINGS": installed, "DATABASE_URL": url}


def maintain(url, script, *options):
    return rig.run(*php.PHP, ROOT / "maintenance" / script, *options, env=settings(url))


class Wiki:
    def __init__(self, web):
        self.web = web
        token = self.query(meta="tokens", type="login")["tokens"]["logintoken"]
        assert self.call("login", lgname="Ann", lgpassword=PASSWORD, lgtoken=token)["result"] == "Success"
        self.token = self.query(meta="tokens")["tokens"]["csrftoken"]

    def call(self, action, **fields):
        reply = self.web.json("/api.php", form={"action": action, "format": "json", "formatversion": 2} | fields)
        assert "error" not in reply, reply
        return reply[action]

    def query(self, **fields):
        return self.call("query", **fields)

    def edit(self, title, text):
        reply = self.call("edit", title=title, text=text, token=self.token)
        assert reply["result"] == "Success", reply
        return reply["newrevid"]

    def view(self, title):
        return self.web.text(f"/index.php?title={title}")


@contextlib.contextmanager
def site(url):
    with php.site(ROOT, settings(url)) as web:
        yield Wiki(web)
    # Work that it puts off until after a reply fails only in the log.
    assert not Path("errors.log").exists(), Path("errors.log").read_text()[:4000]


def install(url):
    engine, account = url.split(":")[0], rig.account(url)
    server = account["host"] + (f":{account['port']}" if engine == "mysql" else "")
    database = {"type": engine, "server": server, "port": account["port"], "name": "app"}
    database |= {"user": account["user"], "pass": account["password"]}
    options = [f"--db{name}={value}" for name, value in database.items()]
    options += [f"--confpath={Path.cwd()}", "--server=http://127.0.0.1", "--scriptpath=", f"--pass={PASSWORD}"]
    rig.run(*php.PHP, ROOT / "maintenance/install.php", *options, "--skins=Vector", "Everywhere", "Ann")
    with site(url) as wiki:
        (page,) = wiki.query(titles="Main Page", prop="info")["pages"]
        assert (page["pageid"], page["lastrevid"], wiki.query(meta="userinfo")["userinfo"]["id"]) == (1, 1, 1), page
    return "the main page, its revision and the first user are each 1"


def use(*urls):
    with site(urls[0]) as one, site(urls[1]) as other:

        def write(name, here, there):
            for n in range(PAGES):
                here.edit(f"{name}{n}", f"All about {name}{n}. See [[Shared]]. [[Category:Notes]]")
                assert f"All about {name}{n}." in there.view(f"{name}{n}")

        with ThreadPoolExecutor() as pool:
            list(pool.map(write, ["One", "Other"], [one, other], [other, one]))
        for n in range(PAGES):
            [one, other][n % 2].edit("Shared", f"Version {n}")
            assert f"Version {n}" in [other, one][n % 2].view("Shared")
        other.call("move", to="Moved", token=other.token, **{"from": "One0"})
        one.call("delete", title="Other0", token=one.token)
    return f"{3 * PAGES} edits were each read at once in the other region; a page is moved, and one deleted"


def restart(url):
    maintain(url, "update.php", "--quick")
    maintain(url, "runJobs.php")
    with site(url) as wiki:
        wiki.edit("Shared", f"Version {PAGES}")
        (page,) = wiki.query(titles="Shared", prop="revisions", rvprop="content", rvslots="main", rvlimit=9)["pages"]
        history = [revision["slots"]["main"]["content"] for revision in page["revisions"]]
        assert history == [f"Version {n}" for n in range(PAGES, -1, -1)], history
        notes = {
            page["title"] for page in wiki.query(list="categorymembers", cmtitle="Category:Notes")["categorymembers"]
        }
        assert notes == {"Moved"} | {f"{name}{n}" for name in ("One", "Other") for n in range(1, PAGES)}, notes
        found = wiki.query(list="search", srwhat="text", srsearch="Other2")["search"]
        assert [page["title"] for page in found] == ["Other2"], found
    return "its updater and its jobs have run; history, category and search are right"


def measure(url):
    with site(url) as wiki:
        rig.measured("View a page", lambda _: wiki.view("Main_Page"), times=10)
        rig.measured("Edit a page", lambda n: wiki.edit("Notes", f"Version {n}"), times=5)


rig.main(install, use, restart, measure)
