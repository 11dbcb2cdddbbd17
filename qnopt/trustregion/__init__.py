"""The parts of a trust-region method: a quadratic model, a step rule and a control."""
