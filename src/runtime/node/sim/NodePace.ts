/** When a Node process is idle enough for simulated time to move. */
import type { Timeline, WhenIdle } from "../../sim/Timeline.ts"

/** Whoever sets one immediate after another for ever must not stop time. */
const MAX_TURNS = 200

/** Where the runtime does not list its immediates, as Bun does not, so many turns are given to whoever has one. */
const BLIND_TURNS = 8

/** How long time stands still for a handler's promise, in real ms. Past this it is taken to hang on purpose. */
const HANDLER_PATIENCE_MS = 1000

/** Our own immediates that have yet to run, of all simulations in the process. */
let own = 0

let areListed: boolean | undefined

const immediates = (): number =>
  process.getActiveResourcesInfo().filter((resource) => resource === "Immediate").length

const isBusy = (turns: number): boolean =>
  areListed ? turns < MAX_TURNS && immediates() > own : turns < BLIND_TURNS

/** After promises and `nextTick`s, and after the immediates that undici and TLS put between their steps. */
export const whenIdle: WhenIdle = (callback) => {
  const look = (turns: number): void => {
    own++
    setImmediate(() => {
      own--
      if (isBusy(turns)) look(turns + 1)
      else callback()
    })
    areListed ??= immediates() > 0
  }
  look(0)
}

/** Lets time move until a promise of the simulation's own has settled. */
export type Excuse = <A>(promise: Promise<A>) => Promise<A>

/** Keeps time still while a user's own code runs, unless that is waiting for the simulation. */
export interface Patience {
  /** Results are handed on in the order of the calls, however long each took in real time. */
  readonly during: <A>(run: (excuse: Excuse) => Promise<A>) => Promise<A>
  /** Excuses all who hold time now, for when there is no telling which of them is waiting. */
  readonly excuse: Excuse
}

interface Hold {
  /** Set while it keeps time still. */
  release: (() => void) | undefined
  excuses: number
  /** Set once its code has finished. */
  handOn: (() => void) | undefined
}

export const patience = (timeline: Timeline): Patience => {
  const holds = new Set<Hold>()

  const handOn = (): void => {
    if ([...holds].some((hold) => hold.release && !hold.handOn)) return
    for (const hold of holds) {
      if (!hold.handOn) continue
      holds.delete(hold)
      hold.release?.()
      hold.handOn()
    }
  }

  const letGo = (hold: Hold): void => {
    hold.release?.()
    whenIdle(handOn)
  }

  const grip = (hold: Hold): void => {
    if (hold.release || !holds.has(hold)) return
    const resume = timeline.pause()
    const timer = setTimeout(letGo, HANDLER_PATIENCE_MS, hold)
    hold.release = () => {
      hold.release = undefined
      clearTimeout(timer)
      resume()
    }
  }

  const excuse = <A>(excused: ReadonlyArray<Hold>, promise: Promise<A>): Promise<A> => {
    for (const hold of excused) if (hold.excuses++ === 0 && !hold.handOn) letGo(hold)
    return promise.finally(() => {
      for (const hold of excused) if (--hold.excuses === 0) grip(hold)
    })
  }

  return {
    during: (run) =>
      new Promise((resolve) => {
        const hold: Hold = { release: undefined, excuses: 0, handOn: undefined }
        holds.add(hold)
        grip(hold)
        const result = run((promise) => excuse([hold], promise))
        const finish = (): void => {
          hold.handOn = () => resolve(result)
          grip(hold)
          whenIdle(handOn)
        }
        result.then(finish, finish)
      }),
    excuse: (promise) => excuse([...holds], promise),
  }
}
