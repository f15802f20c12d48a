/** The shape of a state machine: a pure function from a state and an event to a `Transition`. */

/** What one step of a machine gives: the next state, and what the runtime must now do, in order. */
export type Transition<State, Action> = readonly [state: State, actions: ReadonlyArray<Action>]

/** No actions. */
export const none: ReadonlyArray<never> = []
