// This file is CommonJS in both builds, because bundlers take a package for optional only if its
// `require` is written right inside a `try`. vitest would not strip type annotations from it.

/** AWS's signer, or why it does not load. */
export function requireSigner() {
  try {
    return { signer: require('aws-msk-iam-sasl-signer-js') };
  } catch (cause) {
    return { cause };
  }
}
