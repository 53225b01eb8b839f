// The other end of `converse` in gateway.py.
import { once } from "node:events";

export const params = JSON.parse(process.argv[2]);

/** Has the test do something, and waits until it has. */
export async function askTestTo(name) {
  console.log(JSON.stringify({ ask: name }));
  await once(process.stdin, "data");
}

export function finish(result = null) {
  process.stdout.write(`${JSON.stringify({ result })}\n`, () => process.exit());
}
