<?xml version="1.0" encoding="UTF-8"?>
<!-- An epidemic with a lockdown and imported cases, laid out as COPASI exports a model. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model metaid="COPASI0" id="lockdown" name="SIR with a lockdown">
    <listOfFunctionDefinitions>
      <functionDefinition id="Rate_Law_for_infection" name="Rate Law for infection">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><lambda>
          <bvar><ci> b </ci></bvar><bvar><ci> S </ci></bvar><bvar><ci> I </ci></bvar>
          <apply><times/><ci> b </ci><ci> S </ci><ci> I </ci></apply>
        </lambda></math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfUnitDefinitions>
      <unitDefinition id="substance"><listOfUnits><unit kind="item"/></listOfUnits></unitDefinition>
      <unitDefinition id="time"><listOfUnits><unit kind="second" multiplier="86400"/></listOfUnits></unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="town" size="200"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" compartment="town" initialConcentration="0.95"/>
      <species id="I" compartment="town" initialConcentration="0.05"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" value="0.5" constant="false"/>
      <parameter id="gamma" value="0.125"/>
      <parameter id="first_day" value="4"/>
      <parameter id="days" value="8"/>
      <parameter id="ModelValue_0" name="Initial for beta" value="0.5"/>
    </listOfParameters>
    <listOfInitialAssignments>
      <initialAssignment symbol="ModelValue_0">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><ci> beta </ci></math>
      </initialAssignment>
    </listOfInitialAssignments>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <listOfReactants><speciesReference species="S"/><speciesReference species="I"/></listOfReactants>
        <listOfProducts><speciesReference species="I" stoichiometry="2"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci> town </ci>
            <apply><ci> Rate_Law_for_infection </ci><ci> beta </ci><ci> S </ci><ci> I </ci></apply>
          </apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="recovery" reversible="false">
        <listOfReactants><speciesReference species="I"/></listOfReactants>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci> town </ci><ci> gamma </ci><ci> I </ci></apply>
        </math></kineticLaw>
      </reaction>
    </listOfReactions>
    <listOfEvents>
      <event id="reopening">
        <trigger><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><gt/>
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>
            <apply><plus/><ci> first_day </ci><ci> days </ci></apply>
          </apply>
        </math></trigger>
        <listOfEventAssignments>
          <eventAssignment variable="beta">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><ci> ModelValue_0 </ci></math>
          </eventAssignment>
          <eventAssignment variable="I">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci> I </ci><cn> 0.015 </cn></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
      <event id="closing">
        <trigger><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><geq/>
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>
            <ci> first_day </ci>
          </apply>
        </math></trigger>
        <listOfEventAssignments>
          <eventAssignment variable="beta">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci> beta </ci><cn> 0.2 </cn></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
    </listOfEvents>
  </model>
</sbml>
