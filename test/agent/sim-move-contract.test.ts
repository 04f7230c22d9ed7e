import { describeMoveContract } from './move-contract.js';
import { setUpPair } from './sim-pair.js';

describeMoveContract(setUpPair);
