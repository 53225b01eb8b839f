// The paths here are relative to the project's root, so run ESLint from there, as `make lint` does.
import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["e2e/.venv"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { files: ["e2e/**"], languageOptions: { globals: globals.node } },
];
