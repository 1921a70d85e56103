// The page that leads from a file to a report: its steps, and the ways that data come in.

import { Page, byId, post } from "./page.js";

const PASTED = "pasted.txt";
const steps = [...document.querySelectorAll("[data-step]")];
const stepInView = () => steps.find((step) => `#${step.dataset.step}` === location.hash) ?? steps[0];
const page = new Page(() => stepInView().dataset.step, "download");

function showStep() {
  for (const step of steps) step.hidden = step !== stepInView();
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.hash === `#${stepInView().dataset.step}` ? "step" : null;
  }
  return page.refresh();
}

async function showTable() {
  if (stepInView() !== steps[0]) history.pushState(null, "", "#data");
  await showStep();
  byId("table").scrollIntoView({ block: "nearest" });
}

async function uploaded(file) {
  const most = Number(byId("file").dataset.mostBytes);
  if (file.size > most) {
    throw new Error(`${file.name} is larger than the limit of ${most.toLocaleString("en")} bytes. Analyse it in Python.`);
  }
  return { data: file.name, upload: await (await post("upload", file)).text() };
}

// A spec that was waiting for its data keeps its choices, and so does a file that was corrected and chosen again.
async function useData(file) {
  const before = page.choices.all;
  const awaited = before.data && !before.upload && !before.data.startsWith("example:");
  // Another file may have another decimal mark, and the wrong one would make 1.234 a thousand.
  if (awaited && before.data.split(/[\\/]/).pop() !== file.name) delete before.read?.decimal;
  page.choices.replace({ ...(awaited || before.data === file.name ? before : {}), ...(await uploaded(file)) });
}

async function useSpec(file) {
  const before = page.choices.all;
  await page.open("open", await uploaded(file));
  const named = page.choices.all.data.split(/[\\/]/).pop();
  if (before.upload && named === before.data) page.choices.change([[["data"], named], [["upload"], before.upload]], false);
}

async function useFiles(files) {
  const specs = files.filter((file) => file.name.toLowerCase().endsWith(".toml"));
  const tables = files.filter((file) => !specs.includes(file));
  if (!files.length) return;
  page.outdate();
  try {
    if (specs.length > 1 || tables.length > 1) throw new Error("Choose one table, one spec, or one of each.");
    if (specs.length) await useSpec(specs[0]);
    if (tables.length) await useData(tables[0]);
    await showTable();
  } catch (error) {
    await page.refresh();
    page.fail(error.message);
  }
}

byId("file").addEventListener("change", ({ target }) => {
  const files = [...target.files];
  target.value = ""; // so that the same file can be chosen again
  useFiles(files);
});
byId("use-cells").addEventListener("click", () => useFiles([new File([byId("cells").value], PASTED)]));
for (const button of document.querySelectorAll("[data-example]")) {
  button.addEventListener("click", () => {
    page.choices.replace({ data: `example:${button.dataset.example}`, ...JSON.parse(button.dataset.choices) });
    showTable();
  });
}

// A file may be dropped anywhere, or the browser would leave the page to show it.
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    byId("drop").classList.toggle("ready", type === "dragover");
    if (type === "drop") useFiles([...event.dataTransfer.files]);
  });
}

// The address holds the step, so a link within the report must leave it alone.
byId("report").addEventListener("click", (event) => {
  const link = event.target.closest("a[href^='#section_']");
  if (!link) return;
  event.preventDefault();
  byId(link.hash.slice(1)).scrollIntoView();
});

addEventListener("hashchange", () => {
  showStep();
  stepInView().querySelector("h2").focus();
  scrollTo(0, 0);
});
showStep();
