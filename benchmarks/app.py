"""How soon the page answers, timed in Chromium: python benchmarks/app.py

It needs the extra `app`, selenium, Chromium and ChromeDriver. Each time runs from the user's action until the
result is painted. The command that writes the same report runs in the same turns, as a yardstick.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from app_user import User, chromium, running_app

ROUNDS = 7
TIMED = """
const [wanted, done] = arguments;
const frame = () => new Promise(requestAnimationFrame);
const settled = async () => {
  do await frame(); while (document.querySelector("main").ariaBusy === "true");
};
(async () => {
  const start = performance.now();
  %s
  while (!document.querySelector("main").innerText.includes(wanted)) await frame();
  await frame();
  const legible = performance.now() - start;
  await settled();
  await Promise.all([...document.images].map((image) => image.decode()));
  await frame();
  done([legible / 1000, (performance.now() - start) / 1000]);
})();
"""
OATS_TO_REPORT = """
  document.querySelector("[data-example=oats]").click();
  await settled();
  document.querySelector("nav [href='#results']").click();
  await new Promise((resolve) => addEventListener("hashchange", resolve));
"""
CHANGE_OF_FORMULA = """
  const field = document.getElementById("blocks");
  field.value = "block/(variety*nitrogen)";
  field.dispatchEvent(new Event("input", { bubbles: true }));
"""


def on_the_page(user: User, action: str, wanted: str) -> list[float]:
    """The seconds until the page shows `wanted`, and until it is complete."""
    return user.driver.execute_async_script(TIMED % action, wanted)


def by_the_command(folder: str) -> float:
    arguments = ["anova", "example:oats", "yield ~ variety*nitrogen", "-b", "block/variety/nitrogen", "-o", "oats.html"]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "errorstrata", *arguments], cwd=folder, check=True)
    return time.perf_counter() - start


def main() -> None:
    reports, changes, commands = [], [], []
    with tempfile.TemporaryDirectory() as folder, chromium(1200, 900) as driver:
        for _ in range(ROUNDS):
            # A new server in each turn has nothing cached. The command's run stands for the time to find a file.
            with running_app(folder) as (_, address):
                user = User(driver, address, Path(folder))
                commands.append(by_the_command(folder))
                reports.append(on_the_page(user, OATS_TO_REPORT, "37.69"))
                user.click("2 What was done")
                changes.append(on_the_page(user, CHANGE_OF_FORMULA, "block.nitrogen stratum")[1])
    print("| work | median, s | range | share of the command's time |\n|---|---:|---:|---:|")
    for work, times in [
        ("the oats, from the click to the report's tables", [tables for tables, _ in reports]),
        ("the oats, from the click to the report with all its pictures", [whole for _, whole in reports]),
        ("a change of formula, to the new skeleton and diagram", changes),
        ("the same report from the command", commands),
    ]:
        share = median(seconds / command for seconds, command in zip(times, commands, strict=True))
        print(f"| {work} | {median(times):.2f} | {min(times):.2f} to {max(times):.2f} | {share:.2f} |")


if __name__ == "__main__":
    main()
