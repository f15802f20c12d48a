export {
  type Action,
  type Event,
  type Request,
  start,
  type State,
  step,
  storedOf,
} from "../../protocol/guard/GuardMachine.ts"
export { fromBridges, fromNetDir, type Universe } from "../../protocol/guard/Universe.ts"
export { empty as nothingStored, type GuardState as Stored } from "../../spec/stored/GuardState.ts"
