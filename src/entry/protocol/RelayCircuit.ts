export {
  type Action,
  type Event,
  start,
  type State,
  step,
  type Terms,
  termsOf,
} from "../../protocol/relay/RelayCircuit.ts"
export type { Position } from "../../protocol/relay/Extension.ts"
