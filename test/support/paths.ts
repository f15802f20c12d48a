/** For scenarios about guards. */

/** Client options for one exit, which is no guard, so that no choice of exit brings a further guard into use. */
export const fixedExit = (sim) => {
  const exit = [sim.relays[0].fingerprint]
  return { paths: { exit: { only: exit }, entry: { exclude: exit } } }
}

/** The first hops of the circuits that `watch` has seen built. */
export const guardsOf = (seen) => new Set<string>(seen.those("Circuit", "built").map(({ path }) => path[0]))
