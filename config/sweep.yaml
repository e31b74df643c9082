# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# 152 grid points. Each list is an axis of the product.
targets: [sweep]

systems:
  linear:
    sweep: {eps: [0.1, 1.3], tau: [0.01, 0.1], m: [0, 10, 30, 100, 300], n: [0]}
  l96:
    sweep: {eps: [0.0625, 0.125, 0.25, 0.5], tau: [0.01, 0.05], m: [0, 4, 16], n: [0, 1, 4, 16]}
  tbh:
    sweep: {tau: [0.01, 0.05, 0.1], m: [1, 5, 20], n: [2, 5, 20, 80]}
