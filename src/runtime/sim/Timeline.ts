/**
 * Virtual time, and the order in which fibers run. Fibers take turns in one queue, and time moves to
 * the next event only when that queue is empty and the process has nothing else to do.
 */
import * as Effect from "effect/Effect"
import * as Scheduler from "effect/Scheduler"
import { nextLoaded } from "../io/Loading.ts"

/** After this many tasks at one instant the process gets a turn, so that a test's deadline can end a livelock. */
const TASKS_PER_TURN = 1_000_000

/** Calls back once the process has run its promises and callbacks. */
export type WhenIdle = (callback: () => void) => void

/**
 * Time moves only towards an event that is wanted, and those before it happen on the way. A machine's
 * timers are `background`: alone they would run for ever. Bytes on a wire are `caused`: they are
 * `wanted`, unless only a background timer sent them. Somebody is waiting for an `awaited` event.
 */
export type Interest = "background" | "caused" | "wanted" | "awaited"

interface Event {
  readonly at: number
  readonly order: number
  readonly wanted: boolean
  readonly awaited: boolean
  readonly action: () => void
}

export interface Timeline {
  /** In ms since the start, with fractions. */
  readonly now: () => number
  readonly scheduler: Scheduler.Scheduler
  /** Gives the function that cancels. Events of one instant happen in the order of these calls. */
  readonly at: (time: number, interest: Interest, action: () => void) => () => void
  /** Whether an event that is `caused` now is wanted. */
  readonly isWanted: () => boolean
  readonly sleep: (duration: number, interest: Interest) => Effect.Effect<void>
  /** Time stands still until the returned function is called. Fibers go on. */
  readonly pause: () => () => void
  /** Ends time for good. Fibers can still finish. */
  readonly stop: () => void
}

export const make = (whenIdle: WhenIdle): Timeline => {
  /** The next comes last. */
  const events: Array<Event> = []
  const pauses = new Set<object>()
  let tasks: Array<Scheduler.Task> = []
  let now = 0
  let order = 0
  let wanted = 0
  let awaited = 0
  let inBackground = false
  let draining = false
  let turnAsked = false

  const indexOf = (event: Event): number => {
    let [low, high] = [0, events.length]
    while (low < high) {
      const middle = (low + high) >>> 1
      const other = events[middle]!
      if (other.at > event.at || (other.at === event.at && other.order > event.order)) low = middle + 1
      else high = middle
    }
    return low
  }

  const count = (event: Event, change: 1 | -1): void => {
    if (event.wanted) wanted += change
    if (event.awaited) awaited += change
  }

  const mayMove = (): boolean => wanted > 0 && pauses.size === 0 && events.at(-1)!.at < Infinity

  const drain = (): void => {
    for (let done = 0; tasks.length > 0;) {
      if (done > TASKS_PER_TURN) return whenIdle(drain)
      const batch = tasks
      tasks = []
      done += batch.length
      for (const task of batch) task()
    }
    draining = false
    askTurn()
  }

  const move = (): void => {
    turnAsked = false
    if (draining || !mayMove()) return
    const loading = nextLoaded()
    if (loading) return void loading.then(askTurn)
    now = events.at(-1)!.at
    draining = inBackground = true
    while (events.at(-1)?.at === now) {
      const event = events.pop()!
      count(event, -1)
      if (event.wanted) inBackground = false
      event.action()
    }
    drain()
    inBackground = false
  }

  const askTurn = (): void => {
    if (turnAsked || draining || !mayMove()) return
    turnAsked = true
    whenIdle(move)
  }

  const isWanted = (): boolean => !inBackground || awaited > 0

  const at: Timeline["at"] = (time, interest, action) => {
    const event = {
      at: Math.max(now, time),
      order: order++,
      awaited: interest === "awaited",
      wanted: interest === "caused" ? isWanted() : interest !== "background",
      action,
    }
    events.splice(indexOf(event), 0, event)
    count(event, 1)
    askTurn()
    return () => {
      const index = indexOf(event)
      if (events[index] === event) count(events.splice(index, 1)[0]!, -1)
    }
  }

  const pause: Timeline["pause"] = () => {
    const token = {}
    pauses.add(token)
    return () => void (pauses.delete(token) && askTurn())
  }

  return {
    now: () => now,
    // Effect's own scheduler falls back on a real timer, and so would make the order a matter of luck.
    scheduler: Scheduler.make((task) => {
      tasks.push(task)
      if (draining) return
      draining = true
      void Promise.resolve().then(drain)
    }),
    at,
    isWanted,
    sleep: (duration, interest) =>
      Effect.async((resume) => Effect.sync(at(now + duration, interest, () => resume(Effect.void)))),
    pause,
    stop: () => void pause(),
  }
}
