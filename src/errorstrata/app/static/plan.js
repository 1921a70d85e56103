// The page that plans a trial.

import { Page, byId, post } from "./page.js";

const page = new Page(() => "plan", "plan-download");

byId("file").addEventListener("change", async ({ target }) => {
  const [file] = target.files;
  target.value = ""; // so that the same file can be chosen again
  page.outdate();
  try {
    await page.open("plan-open", { data: file.name, upload: await (await post("upload", file)).text() });
    await page.refresh();
  } catch (error) {
    await page.refresh();
    page.fail(error.message);
  }
});
page.refresh();
