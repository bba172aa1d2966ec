// Pipes RPCs from standard input through Perfetto's own trace processor, built for a web worker.
const fs = require("node:fs"), path = require("node:path"), vm = require("node:vm");

const folder = process.argv[2], read = (name) => fs.readFileSync(path.join(folder, name));
const port = { postMessage: (reply) => process.stdout.write(reply) };
Object.assign(globalThis, { self: globalThis, location: { href: "" }, WorkerGlobalScope: class {} });
globalThis.importScripts = () => {};
globalThis.XMLHttpRequest = class {
  open(_, url) { this.response = read(url); }
  send() {}
};
vm.runInNewContext(read("engine_bundle.js").toString(), { ...globalThis, console, Uint8Array, performance, TextDecoder, crypto });
setTimeout(() => {
  self.onmessage({ data: port });
  port.onmessage({ data: fs.readFileSync(0) });
});
