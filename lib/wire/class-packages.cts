/*
 * esbuild and webpack accept a missing package as a `require` directly inside a `try`, but the
 * CommonJS build would move an `import()` into a callback. So this file is CommonJS in both builds.
 * It has no type annotations, because Vite does not remove them from such a file.
 */

export function requireClassPackages() {
  try {
    return { validator: require('class-validator'), transformer: require('class-transformer') };
  } catch (cause) {
    return { cause };
  }
}
