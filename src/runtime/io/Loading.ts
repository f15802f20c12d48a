/** Modules that load on demand take real time, and simulated time must not run on meanwhile. */

const pending = new Set<Promise<unknown>>()

/** Wraps every `import()` that a fiber may wait for, and the work on an onion service's folder. */
export const loading = <A>(module: Promise<A>): Promise<A> => {
  const settled: Promise<unknown> = Promise.allSettled([module]).then(() => pending.delete(settled))
  pending.add(settled)
  return module
}

/** Settles when a module that is loading has loaded; `undefined` if none is. */
export const nextLoaded = (): Promise<unknown> | undefined => pending.values().next().value
