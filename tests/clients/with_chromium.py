"""The status page in a browser. With SCREENSHOT=FILE it also takes the README's picture."""

import json
import os
import random
import urllib.request

from psycopg import sql
from selenium import webdriver

from watched import PORTS, TOKEN, ap, eu, until, us

PAGE = f"http://127.0.0.1:{PORTS[0]}/"
NAME, KEY = "<img src=x onerror=alert(1)>", "<script>secret()</script>"


def text(name):
    return browser.execute_script("return document.getElementById(arguments[0]).innerText", name)


def count(selector):
    return browser.execute_script("return document.querySelectorAll(arguments[0]).length", selector)


def fight(statement, *values):
    for region in [eu, us, ap] * 3:
        region.execute(statement, values)


def take_picture(file):
    dice = random.Random(1)
    eu.execute("create table orders (id bigserial primary key, cart int)")
    eu.execute("create table stock (item text primary key, n int); insert into stock values ('lamp', 90), ('rug', 90)")
    for first in range(21, 400, 12):
        name, region = dice.choice([("eu", eu), ("us", us), ("ap", ap)])
        eu.execute("select rowhome.place('move', %s, 'carts', %s)", [name, f"{first}..{first + 11}"])
        for cart in range(first, first + 6):
            region.execute("update carts set items = items + 1 where id = %s", [cart])
            region.execute("insert into orders (cart) values (%s)", [cart])
    for item in ["lamp", "lamp", "rug"]:
        fight("update stock set n = n - 1 where item = %s", item)
    until("it is drawn", lambda: "rug" in text("contested"))
    browser.set_window_size(1140, 880)
    browser.save_screenshot(file)


options = webdriver.ChromeOptions()
for option in [
    "headless",
    "no-sandbox",
    "disable-dev-shm-usage",
    "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]:
    options.add_argument(f"--{option}")
options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
with webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver")) as browser:
    table = sql.Identifier(NAME)
    eu.execute(
        "create table carts (id int primary key, items int); insert into carts select generate_series(1, 400), 0"
    )
    eu.execute("select rowhome.place('move', 'eu', 'carts')")
    browser.get(PAGE)
    until("all are ready", lambda: text("regions").split().count("ready") == 3 and "not" not in text("regions"))
    until("the links have times", lambda: browser.find_element("id", "map").text.count(" ms") == 3)
    until("the table is drawn", lambda: "public.carts" in text("tables") and "%" in text("share"))
    assert count("#tables .color0") == 1 and count("#tables .part") == 1

    eu.execute("select rowhome.place('move', 'us', 'carts', '10..20')")
    until("the move is drawn", lambda: count("#tables .part") == 3)

    eu.execute(sql.SQL("create table {} (k text primary key, v int)").format(table))
    eu.execute(sql.SQL("insert into {} values (%s, 0)").format(table), [KEY])
    fight(sql.SQL("update {} set v = v + 1 where k = %s").format(table), KEY)
    until("the contest is shown", lambda: NAME in text("contested") and NAME in text("tables"))
    assert "hidden" in text("contested") and "from 10" not in browser.page_source
    told = urllib.request.urlopen(PAGE + "status.json").read().decode()
    assert "secret" not in told and all(
        band["from"] is None for it in json.loads(told)["tables"] for bands in it["lanes"] for band in bands
    )

    browser.get(f"{PAGE}#token={TOKEN}")
    until("the key is shown", lambda: KEY in text("contested"))
    assert count("img, main script") == 0 and TOKEN not in browser.current_url
    assert count("#tables .band[title='us, from 10']") == 1
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map((it) => it.name)")
    assert loaded and all(address.startswith(PAGE) for address in loaded), loaded
    assert [line for line in browser.get_log("browser") if "favicon" not in line["message"]] == []

    browser.find_element("id", "filter").send_keys("cart")
    until("the table is found", lambda: NAME not in text("tables") and "carts" in text("tables"))
    browser.find_element("id", "filter").clear()
    if file := os.environ.get("SCREENSHOT"):
        eu.execute(sql.SQL("drop table {}").format(table))
        take_picture(file)

    browser.get(f"{PAGE}#token=wrong")
    until("the token is refused", lambda: "not this sidecar's" in text("trouble") and KEY not in text("contested"))
print("ok")
