"""The web console, in headless Chromium."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.common import StaleElementReferenceException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from admin_client import Admin, fetch
from cluster import ROOT, Key, wait_until

MARKUP = "<img src=x onerror=alert(1)>"
ASSETS = ROOT / "src/api/console/assets"


class Console:
    """Finds things as a person would: by their label, and in the open dialog if there is one."""

    def __init__(self, driver):
        self.driver = driver

    def until(self, look, what):
        def attempt():
            try:
                return look(self.driver.execute_script("return document.querySelector('dialog') ?? document.body"))
            except StaleElementReferenceException:
                return None

        return wait_until(attempt, what)

    def find(self, path, then=lambda element: element):
        return self.until(
            lambda scope: any(then(found) or True for found in scope.find_elements(By.XPATH, path)[:1]), path
        )

    def click(self, label):
        path = f".//*[self::a or self::button or self::input][normalize-space() = '{label}' or @aria-label = '{label}']"
        self.find(path, lambda element: element.click())

    def fill(self, label, *keys):
        self.find(f".//label[span = '{label}']/input", lambda field: (field.clear(), field.send_keys(*keys)))

    def sees(self, text):
        return self.until(lambda scope: text in scope.text and scope.text, f"the text {text!r}")

    def press(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    def tab_to(self, label):
        for _ in range(30):
            if self.driver.switch_to.active_element.accessible_name == label:
                return
            self.press(Keys.TAB)
        pytest.fail(f"the keyboard does not reach {label!r}")


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def driver(downloads):
    browser, driver_path = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not browser or not driver_path:
        pytest.skip("needs Chromium and its driver (on Debian: chromium chromium-driver)")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    # No name resolves, so neither the console nor the browser itself can reach past this machine.
    isolation = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    # Chromium's sandbox does not start as root.
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    for argument in [
        "--headless",
        "--disable-dev-shm-usage",
        "--disable-gpu",
        "--window-size=1280,900",
        *isolation,
        *sandbox,
    ]:
        options.add_argument(argument)
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    # An alert() then fails the next command.
    options.unhandled_prompt_behavior = "dismiss and notify"
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        yield driver


@pytest.fixture
def console(driver):
    yield Console(driver)
    driver.get("about:blank")
    # Shown if the test failed.
    print(*(log := driver.get_log("browser")), sep="\n")
    # Refusals that a test provokes are logged as network errors. Exceptions and violations of the policy are not.
    assert [entry for entry in log if entry["source"] != "network"] == []


def test_an_operator_signs_in_stores_and_shares_a_file_and_grows_the_cluster(console, new_cluster, downloads, tmp_path):
    cluster = new_cluster()
    (first,) = cluster.form(1)
    second = cluster.add_node(connect=False)
    console.driver.get(Admin(first).url)
    console.fill("Admin token", "wrong", Keys.ENTER)
    console.sees("not this node's admin_token")
    console.fill("Admin token", cluster.admin_token, Keys.ENTER)
    console.sees("Healthy.")

    console.click("Keys")
    console.click("Create key")
    console.fill("Name", MARKUP, Keys.ENTER)
    key = Key(*re.search(r"(GK\w+)\s+Secret\s+(\w+)", console.sees("The key is ready")).groups())
    console.click("Done")
    console.sees(MARKUP)

    console.click("Buckets")
    console.click("Create bucket")
    console.fill("Name", "No", Keys.ENTER)
    console.sees("A bucket name")
    console.fill("Name", "photos", Keys.ENTER)
    for label in ["photos", "Access", "Grant access", "Grant"]:
        console.click(label)
    console.sees(key.id)

    console.click("Objects")
    (file := tmp_path / f"{MARKUP}.txt").write_bytes(data := os.urandom(300_000))
    console.find(".//input[@type = 'file']", lambda field: field.send_keys(str(file)))
    console.click(f"Share {file.name}")
    console.click("Create link")
    assert fetch("GET", re.search(r"http\S+", console.sees("The link is ready"))[0]).body == data
    console.click("Done")
    assert console.driver.find_elements(By.CSS_SELECTOR, "main img") == []
    assert first.s3(key).get_object(Bucket="photos", Key=file.name)["Body"].read() == data

    first.s3(key).put_object(
        Bucket="photos", Key="page.html", Body=b"<script>alert(1)</script>", ContentType="text/html"
    )
    console.driver.refresh()
    console.click("Download page.html")
    wait_until((downloads / "page.html").exists, "the download")
    assert console.driver.title == "photos · Carport"

    console.click("Layout")
    console.click("Connect a node")
    console.fill("Address", second.rpc_address, Keys.ENTER)
    console.click(f"Assign {second.id[:16]}")
    console.fill("Zone", MARKUP)
    console.fill("Capacity", "1 GB", Keys.ENTER)
    console.sees("Staged changes")
    console.click("Replication")
    console.fill("Copies of each object", "2", Keys.ENTER)
    console.sees("of 512")
    console.click("Apply version 2")
    console.sees("This moves 256 partition replicas, with about 300 kB of data.")
    console.click("Apply")
    console.sees("Version 2 is in place")
    assert second.json("stats")[second.id]["blocks"]["blocks"] == 1

    console.click("Repair")
    console.click("Start: Scrub")
    console.sees("1 of 1 block")
    console.click("Overview")
    console.sees(MARKUP)
    console.click("Sign out")
    console.sees("Sign in to the console")
    assert console.driver.execute_script("return sessionStorage.length") == 0


def test_the_console_works_by_keyboard_alone_from_the_link_that_signs_in(console, shared):
    console.driver.get(shared.cli("console").stdout.strip())
    console.sees("Healthy.")
    assert shared.admin_token not in console.driver.current_url
    console.tab_to("Buckets")
    console.press(Keys.ENTER)
    console.sees("Create bucket")
    console.tab_to("Create bucket")
    console.press(Keys.ENTER, "by-keyboard", Keys.ENTER)
    console.find(".//a[. = 'by-keyboard']")
    # The dialog gives the focus back, and the refresh after it leaves it there.
    assert console.driver.switch_to.active_element.accessible_name == "Create bucket"


def test_every_file_is_embedded_under_a_policy_that_allows_nothing_from_outside(shared):
    for file in filter(os.path.isfile, ASSETS.rglob("*")):
        path = "/" if file.name == "index.html" else f"/assets/{file.relative_to(ASSETS)}"
        reply = Admin(shared.nodes[0], "").request("GET", path)
        assert reply.body == file.read_bytes(), path
        sources = {word for rule in reply.headers["Content-Security-Policy"].split(";") for word in rule.split()[1:]}
        assert sources == {"'none'", "'self'", "'script'"}
