export default {
  extends: "stylelint-config-recommended",
  // Rules are grouped by what they style, and the same elements appear in many groups.
  rules: { "no-descending-specificity": null },
};
