// Statistics, and how figures are written.

export const quantile = (samples, share) =>
  samples.toSorted((a, b) => a - b)[Math.min(samples.length - 1, Math.floor(share * samples.length))];
export const median = (samples) => quantile(samples, 0.5);
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/** To three significant digits. */
export const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/** The median, and in brackets the 99th percentile. */
export const spread = (samples, scale = 1) =>
  `${figure(median(samples) * scale)} (${figure(quantile(samples, 0.99) * scale)})`;
