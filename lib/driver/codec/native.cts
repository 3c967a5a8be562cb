// This file is CommonJS in both builds, so that it knows its own path. It has no type annotations
// because vitest does not strip them from such a file.

/**
 * An optional dependency with native code, if it is installed and runs here. Bundlers cannot pack
 * such code, so it is loaded in a way that they do not follow.
 */
export function nativePackage(name = '') {
  try {
    // A bundle would find whatever version its app has, or none.
    if (!/native\.c[jt]s$/.test(__filename)) return undefined;
    // Jest takes a native addon's finalizer for a handle that was left open.
    if (process.env.JEST_WORKER_ID !== undefined) return undefined;
    return process.getBuiltinModule('node:module').createRequire(__filename)(name);
  } catch {
    return undefined;
  }
}
