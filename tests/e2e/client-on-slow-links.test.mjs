import { runScenarios } from "../rig/scenarios.mjs";

await runScenarios("node", ["calls", "streams", "network", "lies", "users"], 8, { slow: true });
