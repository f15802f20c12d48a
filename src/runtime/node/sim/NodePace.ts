/** When a Node process is idle enough for simulated time to move. */
import type { Timeline, WhenIdle } from "../../sim/Timeline.ts"

/** Whoever sets one immediate after another for ever must not stop time. */
const MAX_TURNS = 200

/** How long time stands still for a handler's promise, in real ms. Past this it is taken to hang on purpose. */
const HANDLER_PATIENCE_MS = 1000

/** Our own immediates that have yet to run, of all simulations in the process. */
let own = 0

const isBusy = (): boolean => {
  const active = process.getActiveResourcesInfo()
  // The one that is running still counts as active.
  return active.filter((resource) => resource === "Immediate").length > own + 1
}

/** After promises and `nextTick`s, and after the immediates that undici and TLS put between their steps. */
export const whenIdle: WhenIdle = (callback) => {
  const look = (turns: number): void => {
    own++
    setImmediate(() => {
      own--
      if (turns < MAX_TURNS && isBusy()) look(turns + 1)
      else callback()
    })
  }
  look(0)
}

/** Keeps time still while a user's own code runs, unless that is waiting for the simulation. */
export interface Patience {
  /** Pauses time until the promise settles. */
  readonly during: <A>(promise: Promise<A>) => Promise<A>
  /** Lets time move for those who hold it now, until this promise of the simulation's settles. */
  readonly excuse: <A>(promise: Promise<A>) => Promise<A>
}

interface Hold {
  resume: () => void
  excuses: number
}

export const patience = (timeline: Timeline): Patience => {
  const holds = new Set<Hold>()
  return {
    during: (promise) => {
      const hold = { resume: timeline.pause(), excuses: 0 }
      const release = (): void => {
        clearTimeout(timer)
        holds.delete(hold)
        hold.resume()
      }
      const timer = setTimeout(release, HANDLER_PATIENCE_MS)
      holds.add(hold)
      return promise.finally(release)
    },
    excuse: (promise) => {
      const excused = [...holds]
      for (const hold of excused) if (hold.excuses++ === 0) hold.resume()
      return promise.finally(() => {
        for (const hold of excused)
          if (--hold.excuses === 0 && holds.has(hold)) hold.resume = timeline.pause()
      })
    },
  }
}
