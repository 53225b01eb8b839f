// Run from the project's root, as `make lint` does.
import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["e2e/.venv"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { files: ["e2e/**"], languageOptions: { globals: globals.node } },
];
