export default {
  extends: "stylelint-config-recommended",
  // The specificity-order rule is off because the CSS is grouped by component, and the same
  // elements appear in many components.
  rules: { "no-descending-specificity": null },
};
