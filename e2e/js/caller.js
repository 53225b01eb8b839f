// Lets a script communicate with the Python test that started it through `run_node_scenario` in
// gateway.py.
import { once } from "node:events";

/** The keyword arguments that the test passed to `run_node_scenario`. */
export const params = JSON.parse(process.argv[2]);

/** Asks the Python test to run the named action, and waits until the action has finished. */
export async function askTestTo(name) {
  console.log(JSON.stringify({ ask: name }));
  await once(process.stdin, "data");
}

/** Sends the script's result to the Python test, and exits. */
export function finish(result = null) {
  process.stdout.write(`${JSON.stringify({ result })}\n`, () => process.exit());
}
