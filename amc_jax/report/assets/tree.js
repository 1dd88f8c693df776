// Text from a run only ever reaches the page through textContent.
const byId = (id) => document.getElementById(id);
const index = JSON.parse(byId("index").textContent);
const short = (number) => (number === null ? "-∞" : String(Number(number.toPrecision(3))));
const [LEFT, TOP, COLUMN, LINE] = [56, 52, 46, 20];
let latest = 0;

function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function fill(id, options) {
  const select = byId(id);
  const before = select.value;
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value)));
  if (options.some(([value]) => value === before)) select.value = before;
  return select.value;
}

async function unpack(position) {
  const bytes = Uint8Array.from(atob(byId(`episode-${position}`).textContent), (c) => c.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

async function refresh() {
  const distinct = (entries, key) => [...new Set(entries.map((e) => String(e[key])))].map((v) => [v, v]);
  const row = fill("row", distinct(index, "row"));
  const ofRow = index.filter((entry) => entry.row === row);
  const seed = fill("seed", distinct(ofRow, "seed"));
  const ofSeed = ofRow.filter((entry) => String(entry.seed) === seed);
  const label = (e) => `${e.task} (${e.score === null ? "failed" : short(e.score)})`;
  const task = fill("task", ofSeed.map((entry) => [entry.task, label(entry)]));
  const request = ++latest;
  const episode = await unpack(index.indexOf(ofSeed.find((entry) => entry.task === task)));
  if (request === latest) draw(episode);
}

// One column of particles for each check, then the final trajectories. Each knows its parent.
function particlesOf({ tree, rewards, weights, outputs }) {
  const depths = [];
  for (const [parent] of tree.nodes) depths.push(parent < 0 ? 0 : depths[parent] + 1);
  const root = { node: 0, step: 0, slot: ((tree.checks[0]?.nodes ?? tree.finals).length - 1) / 2 };
  const all = [];
  let parents = null;
  for (const check of tree.checks) {
    const finite = check.values.filter((value) => value !== null);
    const [low, high] = [Math.min(...finite), Math.max(...finite)];
    const column = check.nodes.map((node, slot) => {
      const [value, weight] = [check.values[slot], check.weights[slot]];
      return {
        node, slot, step: check.step, parent: parents?.[slot] ?? root,
        shade: value === null ? 0 : high > low ? (value - low) / (high - low) : 0.5,
        radius: Math.min(9, 3 + 2.5 * Math.sqrt(weight * check.nodes.length)),
        about: `Particle ${slot + 1} at step ${check.step}: value ${short(value)}, weight ${short(weight)}`,
      };
    });
    all.push(...column);
    parents = check.ancestors?.map((ancestor) => column[ancestor]) ?? column;
  }
  const lastStep = Math.max((tree.checks.at(-1)?.step ?? 0) + 1, ...tree.finals.map((n) => depths[n]));
  const finals = tree.finals.map((node, slot) => ({
    node, slot, step: lastStep, reward: rewards[slot], output: outputs?.[slot],
    parent: parents?.[slot] ?? all.find((particle) => particle.node === node) ?? root,
    about: `Final trajectory ${slot + 1}: reward ${short(rewards[slot])}, weight ${short(weights[slot])}`,
  }));
  return { all: [...all, ...finals], finals, lastStep };
}

function draw(episode) {
  const svg = byId("tree");
  svg.replaceChildren();
  svg.setAttribute("height", 0);
  byId("transcript").replaceChildren();
  if (episode.failure) {
    byId("chosen").textContent = `This episode failed, and is not scored: ${episode.failure}`;
    if (episode.traceback) add(add(byId("transcript"), "li"), "div", { class: "observation" }, episode.traceback);
    return;
  }
  const { all, finals, lastStep } = particlesOf(episode);
  const x = (step) => LEFT + step * COLUMN;
  const y = (slot) => TOP + slot * LINE;
  svg.setAttribute("width", x(lastStep) + 60);
  svg.setAttribute("height", y(all.reduce((most, p) => Math.max(most, p.slot), 0) + 1));
  add(svg, "text", { x: 0, y: 14, class: "start" }, "step");
  for (let step = 0; step <= lastStep; step++) add(svg, "text", { x: x(step), y: 14 }, step);
  if (episode.tree.checks.length) add(svg, "text", { x: 0, y: 30, class: "start" }, "ESS");
  for (const { step, ess } of episode.tree.checks) add(svg, "text", { x: x(step), y: 30 }, ess.toFixed(1));

  const edges = add(svg, "g");
  const top = Math.max(1e-9, ...episode.rewards);
  for (const particle of all) {
    const { parent, step, slot, reward } = particle;
    const [x0, y0, x1, y1] = [x(parent.step), y(parent.slot), x(step), y(slot)];
    const bend = x0 + COLUMN / 2;
    particle.edge = add(edges, "path", { d: `M${x0} ${y0}C${bend} ${y0} ${bend} ${y1} ${x0 + COLUMN} ${y1}H${x1}` });
    const shade = particle.shade ?? Math.max(0, reward / top);
    const look = { class: "particle", role: "button", tabindex: 0, fill: `hsl(140 ${60 * shade}% ${92 - 56 * shade}%)` };
    if (reward === undefined) {
      particle.mark = add(svg, "circle", { cx: x1, cy: y1, r: particle.radius, ...look });
    } else {
      particle.mark = add(svg, "rect", { x: x1 - 7, y: y1 - 7, width: 14, height: 14, ...look });
      add(svg, "text", { x: x1 + 12, y: y1 + 4, class: "start" }, short(reward));
    }
    add(particle.mark, "title", {}, particle.about);
    particle.mark.onclick = () => choose(particle, episode);
    particle.mark.onkeydown = (event) => event.key === "Enter" && particle.mark.onclick();
  }
  choose(finals[episode.best], episode);
  if (episode.auto) byId("chosen").textContent += `. This task: ${episode.auto.approach}.`;
}

// Each node's value: from the model that scored the episode, or else from the search's own checks.
function valuesOf({ tree, values }) {
  if (values) return values.by_node;
  const scored = tree.checks.filter((check) => check.values.some(Boolean));
  return Object.fromEntries(scored.flatMap((check) => check.nodes.map((node, slot) => [node, check.values[slot]])));
}

function choose(particle, episode) {
  const [nodes, values] = [episode.tree.nodes, valuesOf(episode)];
  const by = episode.values && episode.values.of !== episode.row ? `, by ${episode.values.of}` : "";
  for (const element of byId("tree").querySelectorAll(".chosen")) element.classList.remove("chosen");
  particle.mark.classList.add("chosen");
  for (let link = particle; link.parent; link = link.parent) {
    link.edge.classList.add("chosen");
    link.edge.parentNode.append(link.edge);
  }
  byId("chosen").textContent = particle.about;
  const turns = [];
  for (let node = particle.node; node >= 0; node = nodes[node][0]) turns.unshift([values[node], ...nodes[node]]);
  byId("transcript").replaceChildren();
  for (const [value, , reply, action, observation, reward, details] of turns) {
    const item = add(byId("transcript"), "li");
    const called = details && JSON.parse(details).message.tool_calls;
    const said = called ? `${reply}\n${action}`.trim() : reply || (action && `(forced) ${action}`);
    if (said) add(item, "div", { class: "reply" }, said);
    add(item, "div", { class: "observation" }, observation);
    if (reward) add(item, "div", { class: "reward" }, `reward ${short(reward)}`);
    if (value !== undefined) add(item, "p", { class: "value" }, `value ${short(value)}${by}`);
  }
  if ((particle.output ?? null) !== null) {
    const content = particle.output.$ ? particle.output.is : particle.output;
    const item = add(byId("transcript"), "li", {}, "The agent's output:");
    add(item, "div", { class: "observation output" }, typeof content === "string" ? content : JSON.stringify(content, null, 2));
  }
}

for (const id of ["row", "seed", "task"]) byId(id).onchange = refresh;
fill("row", [[(index.find((entry) => entry.row === "amc_plus") ?? index[0]).row, ""]]);
refresh();
