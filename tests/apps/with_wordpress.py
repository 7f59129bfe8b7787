"""WordPress, through its installer, its pages and its REST API. `rig.py` explains the steps."""

import contextlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pymysql

import php
import rig

POSTS = 5
ROOT = Path("usr/share/wordpress")


@contextlib.contextmanager
def site(url):
    with php.site(ROOT, {"DATABASE_URL": url}) as web:
        yield web
    # It goes on after a failed statement, and only logs that.
    errors = [line for line in Path("php.log").read_text().splitlines() if "database error" in line]
    assert not errors, "\n".join(errors)


def log_in(web):
    web.text("/wp-login.php", {"log": "ann", "pwd": "secret", "redirect_to": "/"})
    web.headers = {"X-WP-Nonce": web.text("/wp-admin/admin-ajax.php?action=rest-nonce")}


def rest(web, route, body=None):
    return web.json(f"/?rest_route=/wp/v2/{route}", body=body)


def publish(web, title):
    return rest(web, "posts", {"title": title, "content": f"All about {title}.", "status": "publish"})["id"]


def rows(url, sql):
    with pymysql.connect(**rig.account(url), database="app") as connection, connection.cursor() as cursor:
        cursor.execute(sql)
        return list(cursor.fetchall())


def assert_first_rows(url):
    """The installer does not ask for these ids. It takes them for granted."""
    posts = rows(url, "select ID, post_name from wp_posts order by ID limit 3")
    assert posts == [(1, "hello-world"), (2, "sample-page"), (3, "privacy-policy")], posts
    option = "select option_value from wp_options where option_name = '{}'".format
    privacy = rows(url, f"select post_name from wp_posts where ID = ({option('wp_page_for_privacy_policy')})")
    category = rows(url, f"select slug from wp_terms where term_id = ({option('default_category')})")
    assert privacy + category == [("privacy-policy",), ("uncategorized",)], (privacy, category)
    assert rows(url, "select ID, comment_ID from wp_users, wp_comments where comment_post_ID = ID") == [(1, 1)]


def install(url):
    for part in (ROOT, "usr/share/php", "usr/share/javascript"):
        shutil.copytree(php.UNPACKED / part, part, symlinks=True)
    shutil.copy(rig.HERE / "wp-config.php", ROOT)
    with site(url) as web:
        form = {"weblog_title": "Everywhere", "user_name": "ann", "admin_email": "ann@example.com", "blog_public": 0}
        page = web.text(
            "/wp-admin/install.php?step=2", form | {"admin_password": "secret", "admin_password2": "secret"}
        )
        assert "Success!" in page and "database error" not in page, page
        assert "Hello world!" in web.text("/")
    assert_first_rows(url)
    return "the first post, page and privacy page are 1, 2 and 3, and the options point at them"


def use(*urls):
    with site(urls[0]) as one, site(urls[1]) as other:
        # It rewrites a user's list of sessions with no lock, so one of two logins at once is lost on any server.
        log_in(one)
        log_in(other)

        def write(name, here, there):
            for n in range(POSTS):
                post = publish(here, f"{name}{n}")
                assert f"All about {name}{n}." in there.text(f"/?p={post}")

        with ThreadPoolExecutor() as pool:
            list(pool.map(write, ["one", "other"], [one, other], [other, one]))
        rest(other, "comments", {"post": publish(one, "talk"), "content": "Seen from afar"})
        rest(one, "settings", {"title": "Renamed"})
        assert "Renamed" in other.text("/") and "Dashboard" in other.text("/wp-admin/")
    return f"{2 * POSTS} posts were each read at once in the other region"


def restart(url):
    assert_first_rows(url)
    with site(url) as web:
        log_in(web)
        publish(web, "again")
        titles = {post["title"]["rendered"] for post in rest(web, "posts&per_page=100")}
        assert titles == {"Hello world!", "talk", "again"} | {
            f"{it}{n}" for it in ("one", "other") for n in range(POSTS)
        }
        assert rest(web, "categories/1")["count"] == len(titles)
        assert "Seen from afar" in rest(web, "comments")[0]["content"]["rendered"]
    return f"its category counts all {len(titles)} posts"


def measure(url):
    with site(url) as web:
        rig.measured("View a post", lambda _: web.text("/?p=1"), times=10)
        log_in(web)
        rig.measured("Publish a post", lambda n: publish(web, f"post{n}"), times=10)


rig.main(install, use, restart, measure)
